asyncapi: 3.0.0
info:
  title: safemargin
  version: '1'
servers:
  local:
    host: 127.0.0.1:9092
    protocol: kafka
channels:
  cdm:
    address: '{prefix}.cdm'
    description: CDMs in, with any key or none.
    parameters:
      prefix:
        default: safemargin
    messages:
      cdm:
        summary: KVN, XML, JSON or CSV; see docs/input.md.
        contentType: application/octet-stream
        payload:
          type: string
          format: binary
  alerts:
    address: '{prefix}.alerts'
    description: Keyed by the sorted designators, as A:B.
    parameters:
      prefix:
        default: safemargin
    messages:
      safemargin.margin.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.margin.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.margin.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
      safemargin.concern.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.concern.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.concern.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
  rejected:
    address: '{prefix}.rejected'
    description: What could not be assessed.
    parameters:
      prefix:
        default: safemargin
    messages:
      safemargin.rejection.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.rejection.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.rejection.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
  operator:
    address: '{prefix}.operator.{name}.alerts'
    description: Every event about the objects of one operator that has own_alerts
      in the registry.
    parameters:
      prefix:
        default: safemargin
      name:
        description: The operator's name in the registry.
    messages:
      safemargin.margin.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.margin.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.margin.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
      safemargin.concern.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.concern.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.concern.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
      safemargin.rejection.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.rejection.v1.json
        headers:
          type: object
          properties:
            ce_specversion:
              const: '1.0'
            ce_type:
              const: safemargin.rejection.v1
            ce_source:
              const: /safemargin
            ce_id:
              type: string
              description: A repeated event has the same id.
            content-type:
              const: application/json
            ce_cdmdigest:
              type: string
              description: The SHA-256 of the CDM's text.
            ce_private:
              type: string
              description: owed, if a private result will follow.
            ce_trajectory:
              type: string
              description: hypothetical, if a feed marked the CDM as a what-if.
            ce_cdmsource:
              type: string
              description: A feed's tag for one of an originator's several series
                of CDMs.
            ce_cdmstatus:
              type: string
              description: withdrawn, if the provider has withdrawn the CDM.
            ce_time:
              type: string
              description: When a private result was made, or a CDM that waited reached
                Kafka.
            ce_cdmstates:
              type: string
              description: A public CDM's states; see docs/events.md.
          required:
          - ce_specversion
          - ce_type
          - ce_source
          - ce_id
          - content-type
  conjunctions:
    address: '{prefix}.conjunctions'
    description: Compacted by id. A null value removes.
    parameters:
      prefix:
        default: safemargin
    messages:
      safemargin.conjunction.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.conjunction.v1.json
  cursors:
    address: '{prefix}.cursors'
    description: Compacted. Each feed has further fields of its own; see docs/feeds.md.
    parameters:
      prefix:
        default: safemargin
    messages:
      safemargin.cursor.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.cursor.v1.json
      safemargin.feed-status.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.feed-status.v1.json
  requests:
    address: '{prefix}.requests'
    description: CDMs owed a private assessment.
    parameters:
      prefix:
        default: safemargin
    messages:
      safemargin.request.v1:
        contentType: application/json
        payload:
          $ref: ./safemargin.request.v1.json
  invitations:
    address: '{prefix}.invitations'
    description: From the service to agents.
    parameters:
      prefix:
        default: safemargin
    messages:
      sealed:
        summary: A line of JSON and a NaCl box; see docs/private-protocol.md.
        contentType: application/octet-stream
        payload:
          type: string
          format: binary
  news:
    address: '{prefix}.news'
    description: 'From agents to the service: which ephemerides changed.'
    parameters:
      prefix:
        default: safemargin
    messages:
      sealed:
        summary: A line of JSON and a NaCl box; see docs/private-protocol.md.
        contentType: application/octet-stream
        payload:
          type: string
          format: binary
  session:
    address: '{prefix}.session.{id}'
    description: One private session.
    parameters:
      prefix:
        default: safemargin
      id:
        description: The session's id.
    messages:
      sealed:
        summary: A line of JSON and a NaCl box; see docs/private-protocol.md.
        contentType: application/octet-stream
        payload:
          type: string
          format: binary
operations:
  receive-cdm:
    action: receive
    channel:
      $ref: '#/channels/cdm'
  send-alerts:
    action: send
    channel:
      $ref: '#/channels/alerts'
  send-rejected:
    action: send
    channel:
      $ref: '#/channels/rejected'
  send-operator:
    action: send
    channel:
      $ref: '#/channels/operator'
  send-conjunctions:
    action: send
    channel:
      $ref: '#/channels/conjunctions'
  send-cursors:
    action: send
    channel:
      $ref: '#/channels/cursors'
  receive-cursors:
    action: receive
    channel:
      $ref: '#/channels/cursors'
  send-requests:
    action: send
    channel:
      $ref: '#/channels/requests'
  receive-requests:
    action: receive
    channel:
      $ref: '#/channels/requests'
  send-invitations:
    action: send
    channel:
      $ref: '#/channels/invitations'
  receive-news:
    action: receive
    channel:
      $ref: '#/channels/news'
  send-session:
    action: send
    channel:
      $ref: '#/channels/session'
  receive-session:
    action: receive
    channel:
      $ref: '#/channels/session'
