"""Run an R script on simulated rows, and store the JSON that it prints."""

import json
import subprocess
import tempfile
from pathlib import Path


def store_answers(source, rows, answers):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "rows.csv")
        script.write_text(source)
        rows.to_csv(table, index=False)
        done = subprocess.run(["Rscript", script, table], check=True, stdout=subprocess.PIPE)
    answers.write_text(json.dumps(json.loads(done.stdout)) + "\n")
