_target_: airfusion_perception.radio.channels.v2v.V2v
