"""What programs call: the test, and `fit`, `calibrate`, `evaluate` and `inspect`."""
