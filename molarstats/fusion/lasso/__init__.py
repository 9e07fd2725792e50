"""The methods for more terms than rows."""
