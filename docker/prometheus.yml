global:
  scrape_interval: 5s

rule_files: [rules.yml]

scrape_configs:
  # Each worker directly: through the API's address, every scrape would reach a different one.
  - job_name: sketchpipe
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 6066
        refresh_interval: 5s
