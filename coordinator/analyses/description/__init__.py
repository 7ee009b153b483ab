"""Who is in a study and what they are like: the flow, Table 1 and pooled quantiles."""
