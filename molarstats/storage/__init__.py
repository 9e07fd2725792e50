"""Versioned files of JSON and arrays, in which nothing is run unchecked; and trusted pickles."""
