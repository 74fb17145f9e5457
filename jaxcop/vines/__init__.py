"""Regular vines on ordinal and continuous variables. Variables are numbered from 0."""
