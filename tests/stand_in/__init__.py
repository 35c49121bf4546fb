"""A stand-in for NVIDIA's driver, on which real CuPy, cuda-bindings and NVRTC run without a GPU.

`pytest --stand-in --device cupy` uses it. NVRTC's PTX is translated to C and run one thread at a
time. That shows what the code computes and where it is sent, and nothing about speed or races.
"""
