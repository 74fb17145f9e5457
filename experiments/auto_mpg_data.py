"""UCI Auto MPG (Quinlan 1993), as the package vega-datasets ships it."""

import pandas as pd
from vega_datasets import local_data


def load():
    cars = pd.read_json(local_data.cars.filepath).dropna(subset="Miles_per_Gallon")
    year = pd.to_datetime(cars["Year"]).dt.year - 1900
    # The package dates the 29 cars of 1981 to 1982; they are listed first.
    year[year.index[year == 82][:29]] = 81
    return pd.DataFrame(
        {
            "mpg": cars["Miles_per_Gallon"],
            "cylinders": cars["Cylinders"].replace({3: 4, 5: 6}),
            "horsepower": cars["Horsepower"],
            "weight": cars["Weight_in_lbs"],
            "acceleration": cars["Acceleration"],
            "model_year": year,
            "origin": pd.Categorical(cars["Origin"], ["USA", "Europe", "Japan"], ordered=True),
        }
    ).reset_index(drop=True)
