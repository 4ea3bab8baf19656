"""Fast derivatives of any module, from a trace of what it does to one sample.

`recording` lists the module's tensor operations. `lowering` turns them into a `program` with four kinds of instruction:
`sums`, `pointwise` functions, `contractions` and `opaque` operations. `passes` and `parameters` extend that program by
its derivatives, and a `plan` holds them. `schedule` and `running` evaluate one on many samples, and `guard` decides
whether it may be used.
"""
