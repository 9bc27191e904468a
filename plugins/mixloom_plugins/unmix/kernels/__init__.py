"""An observation's likelihood as a function of its true value: its kinds, range and shape."""
