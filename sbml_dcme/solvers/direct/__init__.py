"""Sparse elimination without subtraction: nested dissection and multifrontal GTH."""
