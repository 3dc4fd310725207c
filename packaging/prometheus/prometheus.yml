# An example. Merge it into /etc/prometheus/prometheus.yml, and copy the two rule files beside that.

rule_files:
  - scrubd-alerts.yml
  - scrubd-rules.yml

# Leave this out if node_exporter brings the metrics (`metrics.textfile`): take one route per host.
scrape_configs:
  - job_name: scrubd
    scrape_interval: 1m
    static_configs:
      # For another host, set `metrics.listen: 0.0.0.0:19197` in its /etc/scrubd.yaml.
      - targets: ["127.0.0.1:19197"]
