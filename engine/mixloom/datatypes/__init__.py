"""What results are made of: tables, figures and answers, as stored values and as text."""
