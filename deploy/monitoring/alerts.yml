# Prometheus alert rules. They expect the nodes to be scraped as the job "voxverify".
groups:
  - name: voxverify-service
    rules:
      - alert: VoxverifyDown
        expr: up{job="voxverify"} == 0 or absent(up{job="voxverify"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A node does not answer, or none is scraped.
      - alert: VoxverifyDatabaseDown
        expr: voxverify_database_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node cannot use its database, so it gives no verdicts. Its log says why.
      - alert: VoxverifyCallsFailing
        expr: >-
          sum(increase(voxverify_calls_total{outcome="fault"}[10m]))
          > 0.02 * sum(increase(voxverify_calls_total[10m])) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: More than 2% of calls end in a fault of the server or the platform.
      - alert: VoxverifyNearlyFull
        expr: voxverify_sessions > 0.8 * voxverify_max_sessions
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node has more than 80% of the calls that it takes.
      - alert: VoxverifyEngineBehind
        expr: >-
          avg_over_time(voxverify_engine_queue[5m]) > 0.5 * voxverify_max_engine_queue
          or rate(voxverify_stream_pieces_dropped_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The engine does not keep up. Give the node more processors, or add a node.
      - alert: VoxverifyPacketLoss
        expr: rate(voxverify_rtp_packets_lost_total[5m]) > 0.03 * rate(voxverify_rtp_packets_total[5m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than 3% of audio packets are lost.
      - alert: VoxverifyWebhookFailing
        expr: sum(increase(voxverify_webhook_posts_total{outcome="failed"}[30m])) > 0
        for: 35m
        labels: { severity: warning }
        annotations:
          summary: Posts to a webhook keep failing. `voxverify webhook list` says why.

  - name: voxverify-fraud
    rules:
      - alert: VoxverifyFalseAccepts
        expr: max(voxverify_false_accept_alarms) > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: More impostors reach a threshold than it promises. `voxverify attention` names the repository.
      - alert: VoxverifyWatchlistHit
        expr: sum(increase(voxverify_watchlist_hits_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A caller's voice was on a watchlist. The review queue has the call.
      - alert: VoxverifyBlockedCalls
        expr: sum(increase(voxverify_calls_total{outcome=~"replay|wrong-digits|locked"}[15m])) > 20
        labels: { severity: warning }
        annotations:
          summary: Many calls were replays, had wrong digits or met a lock. That may be an attack.
      - alert: VoxverifyFewAccepted
        expr: >-
          sum(increase(voxverify_calls_total{outcome="accepted"}[1h]))
          < 0.7 * (sum(increase(voxverify_calls_total{outcome=~"accepted|no-match|too-little-speech"}[1h])) > 50)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Fewer than 70% of enrolled callers are accepted. Look for a fault in the audio, or a changed threshold.
      - alert: VoxverifyReviewsWaiting
        expr: sum(max by (kind) (voxverify_reviews_open)) > 50
        for: 1h
        labels: { severity: info }
        annotations:
          summary: More than 50 items wait for review.
