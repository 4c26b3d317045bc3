apiVersion: 1
providers:
  - name: sketchpipe
    type: file
    options:
      path: /etc/grafana/dashboards
