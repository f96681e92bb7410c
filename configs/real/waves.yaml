# 1,494 modelled wave directions in the Adriatic, from ISPRA: the data of Meilán-Vila et al. (2021).
# They are the slice of 2 April 2010 at 06:00 of `april` in the R package CircSpaceTime 0.9.0 (GPL-3).
# Write it as a table with the columns below.
seed: 1
output: out/waves

# The paper takes degrees as planar coordinates.
data: {path: data/waves_adriatic_2010-04-02T06.csv, x: lon, y: lat, direction: direction_deg}

model: {name: trend, bandwidth: {radius: 0.29}}
