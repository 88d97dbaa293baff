"""Does a share q of the cases lie below the fit everywhere? After He and Zhu (2003).

Each variable cuts the cases into cells: ranges or levels. A cell's excess is the weight of its
cases below the fit, less q times the weight of all. `sides` says where each case lies, `chance`
draws the excesses of true models without refitting, and `verdict` compares the two.
"""
