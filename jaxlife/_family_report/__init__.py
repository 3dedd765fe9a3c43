"""The numerical part of a paper on one family: `jl.report`."""
