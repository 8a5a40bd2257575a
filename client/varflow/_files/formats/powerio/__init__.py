"""The formats that powerio reads for us: UCTE, IEEE CDF and PowerModels."""
