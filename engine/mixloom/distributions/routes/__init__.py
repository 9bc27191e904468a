"""How a query is answered: routes give values with errors, and the router chooses among them."""
