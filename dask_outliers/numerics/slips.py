"""The slips that people make. Detectors weigh them to flag a row, and editing to repair it."""

#: Kinds of slip. A plain edit has none.
PLAIN, POWER, SIGN, TRANSPOSED, UNIT, SWAP = range(6)

# Prior odds against noise in a given cell; a factor's hold for each direction. A misplaced
# point and a figure in units for thousands are the commonest slips in business surveys.
POWERS = {10.0: 0.3, 100.0: 0.1, 1e3: 0.3, 1e4: 0.005, 1e5: 0.002, 1e6: 0.01}
ODDS = {SIGN: 0.1, TRANSPOSED: 0.3, UNIT: 0.5, SWAP: 0.3}
ZERO = 0.3  # a question that was left out is often keyed as 0
#: The same for one factor in a whole form, where it is nearly always a thousand.
FORM_POWERS = {10.0: 0.005, 100.0: 0.01, 1e3: 0.2, 1e6: 0.005}
FORM_UNIT = 0.1  # a unit that the user lists is expected, though less often in a whole form

_COMMON = [power for power, odds in POWERS.items() if odds >= 0.1]
#: What the common slips multiply a value by. Model files hold a rate for each, in this order.
FACTORS = (*_COMMON[::-1], *(1 / power for power in _COMMON), -1.0)

#: Units that are mixed up everywhere: pounds, inches, feet, and the months and weeks of a year.
KNOWN_UNITS = (2.20462, 2.54, 3.28084, 12.0, 52.0)
