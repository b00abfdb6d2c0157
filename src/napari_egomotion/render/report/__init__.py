"""Judging a result: the comparison of before and after, and the HTML report."""
