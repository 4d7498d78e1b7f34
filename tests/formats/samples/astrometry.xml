<?xml version="1.0" encoding="UTF-8"?>
<ades version="2022">
  <obsBlock>
    <obsContext><observatory><mpcCode>275</mpcCode></observatory></obsContext>
    <obsData>
      <occultation>
        <permID>359001</permID><mode>OCC</mode><stn>275</stn>
        <sys>ICRF_KM</sys><ctr>399</ctr><pos1>1800.5</pos1><pos2>-1900.0</pos2><pos3>3400.0</pos3>
        <obsTime>2024-03-15T06:00:00.25Z</obsTime>
        <raStar>30.0</raStar><decStar>60.0</decStar><deltaRA>1.8</deltaRA><deltaDec>-3.6</deltaDec>
        <rmsRA>0.004</rmsRA><rmsDec>0.003</rmsDec><astCat>Gaia3</astCat>
      </occultation>
    </obsData>
  </obsBlock>
</ades>
