_target_: airfusion_perception.radio.tdl.Tdl
