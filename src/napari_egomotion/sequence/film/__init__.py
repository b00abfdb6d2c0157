"""The model of a whole film, and the audit that calls for it."""
