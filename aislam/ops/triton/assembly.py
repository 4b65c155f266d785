"""Loads and stores in PTX, for NVIDIA's GPUs. The loads without a mask are for arrays that the kernel does not write.

Triton cannot be asked to load neighbouring numbers into separate tensors at once. And for each `tl.load` or `tl.store`
of a tensor its compiler searches the whole kernel, which takes half a second in these.
"""

import triton.language as tl

from .language import step


@step
def load_one(pointer: tl.tensor) -> tl.tensor:
    """It is not declared pure, so a kernel can load a number again and need not keep it in a register."""
    if pointer.dtype.element_ty == tl.float32:
        x = tl.inline_asm_elementwise("ld.global.nc.b32 $0, [$1];", "=r,l", [pointer], tl.float32, False, 1)
    else:
        x = tl.inline_asm_elementwise("ld.global.nc.b64 $0, [$1];", "=l,l", [pointer], tl.float64, False, 1)
    return x


@step
def load_two(pointer: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """From a multiple of their joint size."""
    if pointer.dtype.element_ty == tl.float32:
        x = tl.inline_asm_elementwise(
            "ld.global.nc.v2.b32 {$0, $1}, [$2];", "=r,=r,l", [pointer], (tl.float32, tl.float32), True, 1
        )
    else:
        x = tl.inline_asm_elementwise(
            "ld.global.nc.v2.b64 {$0, $1}, [$2];", "=l,=l,l", [pointer], (tl.float64, tl.float64), True, 1
        )
    return x


@step
def load_four_singles(pointer: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """From a multiple of 16 bytes."""
    return tl.inline_asm_elementwise(
        "ld.global.nc.v4.b32 {$0, $1, $2, $3}, [$4];",
        "=r,=r,=r,=r,l",
        [pointer],
        (tl.float32, tl.float32, tl.float32, tl.float32),
        True,
        1,
    )


@step
def load_where(pointer: tl.tensor, mask: tl.tensor) -> tl.tensor:
    if pointer.dtype.element_ty == tl.float32:
        x = tl.inline_asm_elementwise(
            "mov.b32 $0, 0; @$2 ld.global.b32 $0, [$1];", "=r,l,b", [pointer, mask], tl.float32, False, 1
        )
    else:
        x = tl.inline_asm_elementwise(
            "mov.b64 $0, 0; @$2 ld.global.b64 $0, [$1];", "=l,l,b", [pointer, mask], tl.float64, False, 1
        )
    return x


@step
def store(pointer: tl.tensor, x: tl.tensor, mask: tl.tensor) -> None:
    """Triton wants a result, which is never read, and beside a pointer it takes only integers."""
    if pointer.dtype.element_ty == tl.float32:
        bits = x.to(tl.float32).to(tl.int32, bitcast=True)
        tl.inline_asm_elementwise("@$3 st.global.b32 [$1], $2;", "=r,l,r,b", [pointer, bits, mask], tl.int32, False, 1)
    else:
        bits = x.to(tl.int64, bitcast=True)
        tl.inline_asm_elementwise("@$3 st.global.b64 [$1], $2;", "=r,l,l,b", [pointer, bits, mask], tl.int32, False, 1)
