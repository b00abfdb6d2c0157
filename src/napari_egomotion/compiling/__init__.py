"""numba's decorator and cache: the only code that touches numba's internals."""
