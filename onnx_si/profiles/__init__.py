"""What `fit` learns from normal images, and the file that holds it."""
