"""One plan for the next tick. Start at `plan`. docs/method.md has the symbols.

`learning` fits each owner's `response`. `linearisation` moves the rows of `limits` to the estimate,
and `duals` solves for theirs. `own_readings` adds the prices that concern one inverter alone, and
`headroom` says how far the sun may lift each output.
"""
