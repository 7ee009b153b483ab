# Example Prometheus rules for parties that run with --metrics, scraped as the job "fedlogit".
groups:
  - name: fedlogit
    rules:
      - alert: FedlogitDown
        expr: up{job="fedlogit"} == 0
        for: 5m
        annotations:
          summary: The party is stopped or frozen.
      - alert: FedlogitCannotWork
        expr: fedlogit_healthy == 0
        for: 5m
        annotations:
          summary: "`fedlogit health HOME` gives the cause."
      - alert: FedlogitOutboxStuck
        expr: fedlogit_outbox_depth > 0
        for: 15m
        annotations:
          summary: The broker does not take this party's messages.
      - alert: FedlogitPartySilent
        expr: time() - fedlogit_last_seen_timestamp_seconds > 3600
        annotations:
          summary: "{{ $labels.party }} has shown no life for an hour."
      - alert: FedlogitStudyHeldUp
        expr: fedlogit_site_wait_seconds > 6 * 3600
        annotations:
          summary: "A study has waited six hours for {{ $labels.site }}."
      - alert: FedlogitApprovalPending
        expr: fedlogit_approvals_pending > 0
        for: 1d
        annotations:
          summary: A study has awaited approval for a day.
      - alert: FedlogitCertificateEnding
        expr: fedlogit_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: "The certificate of {{ $labels.party }} ends within 30 days."
