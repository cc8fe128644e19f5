# The shipped detector as an entry for SzCORE. From the repository's root:
#   docker build -f szcore/Dockerfile -t REGISTRY/OWNER/seizure-tf:VERSION .
FROM python:3.11-slim

ENV PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1 HOME=/tmp
WORKDIR /app
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY seizure_tf seizure_tf
COPY models_export models_export
RUN pip install --no-cache-dir -c constraints.txt .

USER 10001
WORKDIR /tmp
VOLUME ["/data", "/output"]
ENV INPUT="" OUTPUT=""

# SzCORE makes the output file in a folder where this user may be unable to rename one, so it is written in place.
CMD seizure-tf detect "/data/$INPUT" --out /tmp/events.tsv && cat /tmp/events.tsv > "/output/$OUTPUT"
