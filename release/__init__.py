"""Building wheels, and the slow checks that they install and run. It needs only Python itself."""
