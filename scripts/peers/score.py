"""Prints whether a file gets each test example of a job right. No part of Trimtab takes part."""

import json

from examples import feeds_of, logits_of, read_job, rows_of

job = read_job()
rows = rows_of(job, "test")
found = logits_of(job["file"], feeds_of(job, rows)).argmax(1)
print(json.dumps([int(each == int(row["label"])) for each, row in zip(found, rows, strict=True)]))
