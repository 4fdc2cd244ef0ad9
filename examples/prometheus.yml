# Prometheus for a mesh. Keep alerts.yml beside it, and have mesh.py write its --targets into targets/.
global:
  # An agent knows of a cut within 14 s. Each of these adds its length to that.
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files:
  - alerts.yml
scrape_configs:
  # The rule IppmdAgentDown needs this name.
  - job_name: ippmd
    file_sd_configs:
      - files: [targets/*.json]
