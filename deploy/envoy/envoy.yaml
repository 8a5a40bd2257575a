# Both services on one port, as gRPC and as HTTP/JSON: POST /varflow_api.v1.SERVICE/METHOD.
# Bearer tokens pass through to the services, which check them. This listener has no TLS.
static_resources:
  listeners:
    - name: varflow
      address:
        socket_address: {address: 0.0.0.0, port_value: 8080}
      # The services' own limit on a request. A large grid is one message.
      per_connection_buffer_limit_bytes: 67108864
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: varflow
                # The watch of a queued job is silent.
                stream_idle_timeout: 3600s
                route_config:
                  virtual_hosts:
                    - name: varflow
                      domains: ["*"]
                      routes:
                        - match: {prefix: /varflow_api.v1.PowerFlowService/}
                          route:
                            cluster: evaluators
                            timeout: 600s
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset,unavailable
                              num_retries: 3
                        - match: {prefix: /varflow_api.v1.OptimizerService/}
                          route: {cluster: optimizer, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.grpc_json_transcoder
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.grpc_json_transcoder.v3.GrpcJsonTranscoder
                      proto_descriptor: /var/lib/varflow-api/varflow.pb
                      services: [varflow_api.v1.OptimizerService, varflow_api.v1.PowerFlowService]
                      auto_mapping: true
                      convert_grpc_status: true
                      print_options:
                        always_print_primitive_fields: true
                        preserve_proto_field_names: true
                        stream_newline_delimited: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: evaluators
      type: STRICT_DNS
      lb_policy: ROUND_ROBIN
      # With none healthy, refuse calls. By default Envoy would then try them all.
      common_lb_config:
        healthy_panic_threshold: {value: 0}
      ignore_health_on_host_removal: true
      health_checks:
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 3s
          healthy_threshold: 1
          unhealthy_threshold: 1
      load_assignment:
        cluster_name: evaluators
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: evaluator, port_value: 50051}
      typed_extension_protocol_options: &grpc
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              # Ends the calls that are open on a frozen server.
              connection_keepalive: {interval: 2s, timeout: 5s}

    - name: optimizer
      type: STRICT_DNS
      load_assignment:
        cluster_name: optimizer
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: optimizer, port_value: 50052}
      typed_extension_protocol_options: *grpc
