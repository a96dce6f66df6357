# The arguments of dgst.read_log. Null leaves each to be recognised from the log.
source: null          # a path or glob, if none is given on the command line
format: null
arrival: null
departure: null
duration: null
start: null
wait: null
date: null
group: null
id: null
server: null
abandoned: null
priority: null
size: null
case: null            # rows with the same value are one customer; none joins no rows
station: null         # each row is one visit of its case to this station, in a network
stations: null        # each row is a case, with each station's columns, as {"desk": ["desk in", "desk out"]}
count: null           # each row is an interval with this many arrivals; none reads it as one customer
within: null          # the wait that an interval report's service level means, such as 20s
open_rows: null       # auto, lost or staying: what old rows with no departure are
covariates: null
categorical: null
tags: null
unit: null
dayfirst: null
timezone: null
time_format: null
decimal: null
still_open: null
until: null
where: null
sheet: null
encoding: null
max_failed: null
