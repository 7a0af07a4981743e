"""The components that models are sums of."""
