# Winds at 315 European airports: each one's latest METAR report from 21:20 to 22:20 UTC on 27 January 2025.
# The reports are from the NOAA/NWS Aviation Weather Center; we used the copy in the GitHub repository
# mikekuriger/MetarMap. Make a table with a row for each airport and the columns below. Convert knots to m/s, and
# leave the direction of a variable wind empty.
seed: 1
output: out/wind

data:
  path: data/wind_europe_2025-01-27.csv
  site: station
  lon: lon
  lat: lat
  direction: direction_deg
  value: speed_ms

model:
  name: pwc
  direction_mean: altitude_m + temperature_c + pressure_qnh_hpa
  value_mean: altitude_m + temperature_c + pressure_qnh_hpa
  range: altitude_m
  dependence: pressure_qnh_hpa
