# For `promtool test rules`. In each case the first hour is healthy, and the second is not.
rule_files: [../../deploy/monitoring/alerts.yml]
tests:
  - name: VoxverifyDown
    interval: 1m
    input_series:
      - { series: 'up{job="voxverify"}', values: 1x60 0x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyDown", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyDown", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyDatabaseDown
    interval: 1m
    input_series:
      - { series: 'voxverify_database_up', values: 1x60 0x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyDatabaseDown", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyDatabaseDown", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyCallsFailing
    interval: 1m
    input_series:
      - { series: 'voxverify_calls_total{outcome="accepted"}', values: 0+100x120 }
      - { series: 'voxverify_calls_total{outcome="fault"}', values: 0+1x60 65+5x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyCallsFailing", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyCallsFailing", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyNearlyFull
    interval: 1m
    input_series:
      - { series: 'voxverify_sessions', values: 79x60 81x60 }
      - { series: 'voxverify_max_sessions', values: 100x120 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyNearlyFull", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyNearlyFull", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyEngineBehind
    interval: 1m
    input_series:
      - { series: 'voxverify_engine_queue', values: 3x60 9x60 }
      - { series: 'voxverify_max_engine_queue', values: 16x120 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyEngineBehind", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyEngineBehind", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyEngineBehind
    interval: 1m
    input_series:
      - { series: 'voxverify_stream_pieces_dropped_total', values: 7x60 8+1x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyEngineBehind", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyEngineBehind", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyPacketLoss
    interval: 1m
    input_series:
      - { series: 'voxverify_rtp_packets_total', values: 0+1000x120 }
      - { series: 'voxverify_rtp_packets_lost_total', values: 0+10x60 650+50x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyPacketLoss", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyPacketLoss", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyWebhookFailing
    interval: 1m
    input_series:
      - { series: 'voxverify_webhook_posts_total{outcome="failed"}', values: 0x20 3x39 4+1x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyWebhookFailing", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyWebhookFailing", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyFalseAccepts
    interval: 1m
    input_series:
      - { series: 'voxverify_false_accept_alarms', values: 0x60 1x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyFalseAccepts", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyFalseAccepts", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyWatchlistHit
    interval: 1m
    input_series:
      - { series: 'voxverify_watchlist_hits_total', values: 4x115 5x5 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyWatchlistHit", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyWatchlistHit", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyBlockedCalls
    interval: 1m
    input_series:
      - { series: 'voxverify_calls_total{outcome="replay"}', values: 0+1x60 62+2x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyBlockedCalls", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyBlockedCalls", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyFewAccepted
    interval: 1m
    input_series:
      - { series: 'voxverify_calls_total{outcome="accepted"}', values: 0+9x60 542+2x60 }
      - { series: 'voxverify_calls_total{outcome="no-match"}', values: 0+1x60 68+8x60 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyFewAccepted", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyFewAccepted", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
  - name: VoxverifyReviewsWaiting
    interval: 1m
    input_series:
      - { series: 'voxverify_reviews_open{instance="a", kind="replay"}', values: 40x58 51x62 }
      - { series: 'voxverify_reviews_open{instance="b", kind="replay"}', values: 40x58 51x62 }
    promql_expr_test:
      - { expr: 'count(ALERTS{alertname="VoxverifyReviewsWaiting", alertstate="firing"})', eval_time: 58m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertname="VoxverifyReviewsWaiting", alertstate="firing"})', eval_time: 120m, exp_samples: [{ value: 1 }] }
