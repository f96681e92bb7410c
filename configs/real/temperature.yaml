# Daily temperatures, (maximum + minimum) / 2, at 73 Spanish stations from 2009 to 2011. The records are AEMET's, free
# to use with credit to AEMET; we used the copy in the GitHub repository kikocorreoso/datos_aemet. Make a table with a
# row for each station and day, and the columns below.
seed: 1
output: out/temperature

data:
  path: data/temperature_spain_2009-2011.csv.gz
  site: station
  time: date
  lon: lon
  lat: lat
  altitude: altitude_m
  value: temperature_c

model: {name: local_vine, families: [student_t]}
