apiVersion: 1
providers:
  - name: safemargin
    type: file
    options: {path: /etc/grafana/dashboards}
