"""Array functions: sandwiches, estimability and the distributions of tests."""
