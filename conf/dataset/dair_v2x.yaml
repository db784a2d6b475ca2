# DAIR-V2X-C. The root is the folder above cooperative/. Without a split, all pairs are read.
format: dair_v2x
root: null
