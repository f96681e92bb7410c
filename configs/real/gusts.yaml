# Each year's strongest gust and its direction at 67 Spanish stations from 1982 to 2011, in years with at least 330
# valid days. The daily records are AEMET's, free to use with credit to AEMET; we used the copy in the GitHub repository
# kikocorreoso/datos_aemet. Make a table with a row for each station and year, and the columns below and altitude_m.
seed: 1
output: out/gusts

data:
  path: data/gust_maxima_spain_1982-2011.csv
  site: station
  time: year
  lon: lon
  lat: lat
  value: speed_ms
  direction: direction_deg

# Model 3 of Tamagny and Ribatet (2025).
model:
  name: extreme_angular
  location: altitude_m
  scale: lon + lat + altitude_m
  cos_mean: q(0.95) + q(0.99)
  sin_mean: lon + lat + altitude_m
