"""The hot steps, twice: plain defines them, and compiled speeds them up."""
