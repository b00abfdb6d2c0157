"""The paper's camera models for one pair, and scenes with depth."""
