"""What components are built from, and what the rest of the package may ask of them."""
