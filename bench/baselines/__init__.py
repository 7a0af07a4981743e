"""What earndyn is raced against."""
