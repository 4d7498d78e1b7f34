<tdm id="CCSDS_TDM_VERS" version="2.0"><body><segment>
<metadata>
<TIME_SYSTEM>TAI</TIME_SYSTEM>
<PARTICIPANT_1>SAT</PARTICIPANT_1>
<PARTICIPANT_2>SITE</PARTICIPANT_2>
<PATH>1,2</PATH>
<ANGLE_TYPE>RADEC</ANGLE_TYPE>
<REFERENCE_FRAME>ICRF</REFERENCE_FRAME>
</metadata>
<data>
<observation><EPOCH>2024-075T12:00:37</EPOCH><ANGLE_1>180.0</ANGLE_1></observation>
<observation><EPOCH>2024-075T12:00:37</EPOCH><ANGLE_2>-45.0</ANGLE_2></observation>
</data>
</segment></body></tdm>
