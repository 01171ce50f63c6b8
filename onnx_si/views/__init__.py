"""Results as text, pictures and a web page. Nothing here computes a result."""
