"""The Click commands. They read options and print; the API does the work."""
