"""Models that are composed at random from the terms of the language, and judged without a known answer.

`composing` and `dependence` draw the `records` of a model. `rewrites` choose among its equivalent spellings, which
`rendering` writes as jobs. Their `answers` must be in `agreement`, and survive the simulator's `nudges`.
"""
