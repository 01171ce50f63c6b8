"""Users' files in, and stored files out."""
