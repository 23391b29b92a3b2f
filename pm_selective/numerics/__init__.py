"""Compiled kernels and linear algebra on plain arrays. They import no other layer but `_typing`."""
