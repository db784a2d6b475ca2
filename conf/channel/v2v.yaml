_target_: airfusion_perception.radio.v2v.V2v
