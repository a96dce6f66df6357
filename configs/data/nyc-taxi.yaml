# One month of trip records from the NYC Taxi and Limousine Commission, downloaded once.
defaults:
  - file
  - _self_

dataset: nyc-taxi
month: null           # such as 2022-01
fleet: green          # green, yellow, fhv or fhvhv
cache: null           # $DGST_CACHE or ~/.cache/dgst if null
url: https://d37ci6vzurychx.cloudfront.net/trip-data
