"""Summary tables in text, HTML and LaTeX."""
