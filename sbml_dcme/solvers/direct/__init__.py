"""Sparse elimination without subtraction: nested dissection and multifrontal GTH.

The states are eliminated as Grassmann, Taksar and Heyman (GTH) do, in dense fronts. Every
probability above 1e-280 has a relative error below 1e-9. Where underflow could matter, the
elimination is repeated with an unlimited exponent, in about ten times the time and twice the
memory. The error bound, passage times and derivatives reuse the factors.

With n states, one abundant species takes time and memory in proportion to n. Two take n^1.5 and n
log n, and three take n^2 and n^(4/3). The states of a gene widen every cut, so g of them cost a
factor of g^3 in time and g^2 in memory.
"""
