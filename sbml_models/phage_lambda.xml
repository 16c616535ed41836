<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="phage_lambda" name="Phage lambda switch" substanceUnits="item" extentUnits="item">
    <notes>
      <body xmlns="http://www.w3.org/1999/xhtml">
        <p>The dimers CI2 and Cro2 compete for three operator sites. Site n is free (ORn), holds CI2 (RORn) or holds Cro2 (CORn).</p>
        <p>From Youfang Cao, Anna Terebus and Jie Liang (2016), &quot;State space truncation with quantified errors for accurate solutions to discrete Chemical Master Equation&quot;.</p>
      </body>
    </notes>
    <listOfCompartments>
      <compartment id="default_compartment" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="OR3" compartment="default_compartment" initialConcentration="1" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="OR2" compartment="default_compartment" initialConcentration="1" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="CI2" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="COR2" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="ROR2" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="OR1" compartment="default_compartment" initialConcentration="1" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="Cro2" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="ROR1" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="ROR3" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="COR1" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="COR3" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k1" value="0.0069" constant="true"/>
      <parameter id="k2" value="0.0069" constant="true"/>
      <parameter id="k3" value="0.069" constant="true"/>
      <parameter id="k4" value="0.0929" constant="true"/>
      <parameter id="k5" value="0.0026" constant="true"/>
      <parameter id="k6" value="0.0025" constant="true"/>
      <parameter id="k7" value="0.021" constant="true"/>
      <parameter id="k8" value="0.021" constant="true"/>
      <parameter id="k9" value="0.021" constant="true"/>
      <parameter id="k10" value="0.021" constant="true"/>
      <parameter id="k11" value="0.021" constant="true"/>
      <parameter id="k12" value="0.021" constant="true"/>
      <parameter id="k13" value="0.00898" constant="true"/>
      <parameter id="k14" value="0.00011" constant="true"/>
      <parameter id="k15" value="0.01242" constant="true"/>
      <parameter id="k16" value="0.00011" constant="true"/>
      <parameter id="k17" value="0.00898" constant="true"/>
      <parameter id="k18" value="0.2297" constant="true"/>
      <parameter id="k19" value="0.0029" constant="true"/>
      <parameter id="k20" value="0.0021" constant="true"/>
      <parameter id="k21" value="0.0029" constant="true"/>
      <parameter id="k22" value="0.2297" constant="true"/>
      <parameter id="k23" value="0.2297" constant="true"/>
      <parameter id="k24" value="0.2297" constant="true"/>
      <parameter id="k25" value="0.0029" constant="true"/>
      <parameter id="k26" value="0.0021" constant="true"/>
      <parameter id="k27" value="1.13" constant="true"/>
      <parameter id="k28" value="0.0106" constant="true"/>
      <parameter id="k29" value="0.0106" constant="true"/>
      <parameter id="k30" value="0.0106" constant="true"/>
      <parameter id="k31" value="1.13" constant="true"/>
      <parameter id="k32" value="0.0202" constant="true"/>
      <parameter id="k33" value="0.0202" constant="true"/>
      <parameter id="k34" value="0.004" constant="true"/>
      <parameter id="k35" value="0.004" constant="true"/>
      <parameter id="k36" value="0.004" constant="true"/>
      <parameter id="k37" value="0.1413" constant="true"/>
      <parameter id="k38" value="0.1413" constant="true"/>
      <parameter id="k39" value="0.1413" constant="true"/>
      <parameter id="k40" value="0.1413" constant="true"/>
      <parameter id="k41" value="0.0279" constant="true"/>
      <parameter id="k42" value="0.053" constant="true"/>
      <parameter id="k43" value="0.0328" constant="true"/>
      <parameter id="k44" value="0.053" constant="true"/>
      <parameter id="k45" value="0.0279" constant="true"/>
      <parameter id="k46" value="0.0022" constant="true"/>
      <parameter id="k47" value="0.0022" constant="true"/>
      <parameter id="k48" value="0.0008" constant="true"/>
      <parameter id="k49" value="0.0008" constant="true"/>
      <parameter id="k50" value="0.003" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="R1" reversible="false">
        <listOfReactants>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k1 </ci>
              <ci> OR3 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R2" reversible="false">
        <listOfReactants>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k2 </ci>
              <ci> OR3 </ci>
              <ci> COR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R3" reversible="false">
        <listOfReactants>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k3 </ci>
              <ci> OR3 </ci>
              <ci> ROR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R4" reversible="false">
        <listOfReactants>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k4 </ci>
              <ci> OR1 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R5" reversible="false">
        <listOfReactants>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k5 </ci>
              <ci> CI2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R6" reversible="false">
        <listOfReactants>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k6 </ci>
              <ci> Cro2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R7" reversible="false">
        <listOfReactants>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k7 </ci>
              <ci> CI2 </ci>
              <ci> OR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R8" reversible="false">
        <listOfReactants>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k8 </ci>
              <ci> CI2 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R9" reversible="false">
        <listOfReactants>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k9 </ci>
              <ci> CI2 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R10" reversible="false">
        <listOfReactants>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k10 </ci>
              <ci> Cro2 </ci>
              <ci> OR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R11" reversible="false">
        <listOfReactants>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k11 </ci>
              <ci> Cro2 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R12" reversible="false">
        <listOfReactants>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k12 </ci>
              <ci> Cro2 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R13" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k13 </ci>
              <ci> ROR1 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R14" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k14 </ci>
              <ci> ROR1 </ci>
              <ci> ROR2 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R15" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k15 </ci>
              <ci> ROR1 </ci>
              <ci> ROR2 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R16" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k16 </ci>
              <ci> ROR1 </ci>
              <ci> ROR2 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R17" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k17 </ci>
              <ci> ROR1 </ci>
              <ci> COR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R18" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k18 </ci>
              <ci> ROR2 </ci>
              <ci> OR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R19" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k19 </ci>
              <ci> ROR2 </ci>
              <ci> ROR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R20" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k20 </ci>
              <ci> ROR2 </ci>
              <ci> OR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R21" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k21 </ci>
              <ci> ROR2 </ci>
              <ci> ROR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R22" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k22 </ci>
              <ci> ROR2 </ci>
              <ci> COR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R23" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k23 </ci>
              <ci> ROR2 </ci>
              <ci> OR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R24" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k24 </ci>
              <ci> ROR2 </ci>
              <ci> COR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R25" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k25 </ci>
              <ci> ROR2 </ci>
              <ci> ROR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R26" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k26 </ci>
              <ci> ROR2 </ci>
              <ci> COR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R27" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k27 </ci>
              <ci> ROR3 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R28" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k28 </ci>
              <ci> ROR3 </ci>
              <ci> ROR2 </ci>
              <ci> OR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R29" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k29 </ci>
              <ci> ROR3 </ci>
              <ci> ROR2 </ci>
              <ci> ROR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R30" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k30 </ci>
              <ci> ROR3 </ci>
              <ci> ROR2 </ci>
              <ci> COR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R31" reversible="false">
        <listOfReactants>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="CI2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k31 </ci>
              <ci> ROR3 </ci>
              <ci> COR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R32" reversible="false">
        <listOfReactants>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k32 </ci>
              <ci> COR1 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R33" reversible="false">
        <listOfReactants>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k33 </ci>
              <ci> COR1 </ci>
              <ci> ROR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R34" reversible="false">
        <listOfReactants>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k34 </ci>
              <ci> COR1 </ci>
              <ci> COR2 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R35" reversible="false">
        <listOfReactants>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k35 </ci>
              <ci> COR1 </ci>
              <ci> COR2 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R36" reversible="false">
        <listOfReactants>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k36 </ci>
              <ci> COR1 </ci>
              <ci> COR2 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R37" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k37 </ci>
              <ci> COR2 </ci>
              <ci> OR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R38" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k38 </ci>
              <ci> COR2 </ci>
              <ci> ROR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R39" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k39 </ci>
              <ci> COR2 </ci>
              <ci> OR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R40" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k40 </ci>
              <ci> COR2 </ci>
              <ci> ROR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R41" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k41 </ci>
              <ci> COR2 </ci>
              <ci> COR1 </ci>
              <ci> OR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R42" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k42 </ci>
              <ci> COR2 </ci>
              <ci> OR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R43" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k43 </ci>
              <ci> COR2 </ci>
              <ci> COR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R44" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k44 </ci>
              <ci> COR2 </ci>
              <ci> ROR1 </ci>
              <ci> COR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R45" reversible="false">
        <listOfReactants>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k45 </ci>
              <ci> COR2 </ci>
              <ci> COR1 </ci>
              <ci> ROR3 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R46" reversible="false">
        <listOfReactants>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="OR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k46 </ci>
              <ci> COR3 </ci>
              <ci> OR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R47" reversible="false">
        <listOfReactants>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k47 </ci>
              <ci> COR3 </ci>
              <ci> ROR2 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R48" reversible="false">
        <listOfReactants>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k48 </ci>
              <ci> COR3 </ci>
              <ci> COR2 </ci>
              <ci> OR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R49" reversible="false">
        <listOfReactants>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="ROR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k49 </ci>
              <ci> COR3 </ci>
              <ci> COR2 </ci>
              <ci> ROR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="R50" reversible="false">
        <listOfReactants>
          <speciesReference species="COR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Cro2" stoichiometry="1" constant="true"/>
          <speciesReference species="OR3" stoichiometry="1" constant="true"/>
          <speciesReference species="COR2" stoichiometry="1" constant="true"/>
          <speciesReference species="COR1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k50 </ci>
              <ci> COR3 </ci>
              <ci> COR2 </ci>
              <ci> COR1 </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
