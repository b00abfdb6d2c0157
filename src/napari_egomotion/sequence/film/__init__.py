"""One block of frames: pairs, hypotheses, template refinement and validation."""
